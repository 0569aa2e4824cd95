from ..measuring.result import Measurement

__all__ = ["Measurement"]
