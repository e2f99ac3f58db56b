"""The filter whose held output follows a continuous signal best."""

from filtersmith.design.sampled_data.design import SampledData

__all__ = ["SampledData"]
