"""The models and acquisition functions in Ax's own Modular BoTorch generator."""
