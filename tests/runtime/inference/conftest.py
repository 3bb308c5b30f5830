from tests.device.fixtures import installed, provider

__all__ = ["installed", "provider"]
