"""How programs run: CPU and CUDA kernels, the cache of compiled code, devices and meshes."""
