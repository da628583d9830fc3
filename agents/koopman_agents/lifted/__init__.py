"""What koopman-mpc, bilinear-mpc and deep-koopman share."""
