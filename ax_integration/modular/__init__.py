"""The models and acquisition functions in Ax's own Modular BoTorch generator."""

from ax_integration.modular.tracking import TrackingAwareAcquisition

__all__ = ["TrackingAwareAcquisition"]
