"""The mesh formats of other solvers, with the sets that each of them holds.

meshio decodes VTU and binary Medit. Of the other formats it drops sets, surfaces, instances or
common types of element, often without a word, so those are parsed here.
"""
