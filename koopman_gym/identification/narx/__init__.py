"""Maps on delayed samples, which stand in for the states that no sensor shows."""
