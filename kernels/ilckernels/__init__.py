"""The numerics of ilcsweep: arrays in, arrays out. Not a public interface.

`batches` defines the inputs. `zdomain`, `sigma`, `radius` and `trials` choose a method, and
judge its accuracy, for whichever back end (`cpu` or `cuda`) runs the kernels.
"""
