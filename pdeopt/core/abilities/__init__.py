"""What a Model may offer beyond its protocol, and how that passes through a wrapper.

Whoever needs an ability asks for it by its class:

    if matrices := Matrices.of(model):
        ...

A model offers only what it provides itself. A wrapper says how it holds its inner models, and names
none of their abilities: each ability has its own rule for passing through.
"""
