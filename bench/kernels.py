"""All the benchmarks of the kernels, on JAX's default device: `python bench/kernels.py`."""

import fits
import kernel_scaling
import quantiles

if __name__ == "__main__":
    quantiles.main()
    fits.main()
    kernel_scaling.main()
