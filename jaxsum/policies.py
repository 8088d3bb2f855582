"""The library's schedulers as policies: `policy(channels[K, M], priorities[K]) -> beams[M, K]`."""

from jaxsum._baselines.policies import exhaustive, greedy, sus, threshold, wmmse

__all__ = ["exhaustive", "greedy", "sus", "threshold", "wmmse"]
