"""The CPU's compiler: from a jaxpr to machine code, through LLVM and without XLA.

XLA compiles each fused operation apart, and for one set of shapes. A filter is hundreds of small
operations on a few hundred numbers, so most of that work is overhead, both to compile and to run.
Here a program becomes one function, whose operations share loops and whose lengths may be left open.

    translate, rules, indexing, random   a jaxpr, as a graph of a few kinds of node
    schedule                             which nodes share a loop, and in what order the loops run
    emit, sweeps, instructions           the graph, as LLVM's text
    llvm, executable, ffi                that text compiled, and called from NumPy or from XLA
    trial                                whether all that gives right answers on this machine
"""
