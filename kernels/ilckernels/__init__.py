"""The numerics of ilcsweep: arrays in, arrays out. Not a public interface.

`stages` and `loops` describe a loop. Each analysis has a folder, whose `analysis.py` chooses a
method and judges its accuracy. `tracing`, `simd` and `cuda` compile and launch.
"""
