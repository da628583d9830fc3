"""What can be said about a system's Koopman operator."""
