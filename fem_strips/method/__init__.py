"""The method of the paper, which places thin strips on the edges of a field f.

The paper is Beretta, Grasmair, Muszkieta and Scherzer, "A variational algorithm for the detection
of line segments". It looks for a smoothed field u and a union K of m strips, each of length 2ε,
that minimise its functional (5),

    J_ε = J + 2βεm,  where  J = ½ ∫ (u − f)² + (α/2) ∫ v |∇u|².

The diffusivity v is κ on K, and 1 elsewhere. Start reading at `loop.py`, which holds the paper's
two algorithms. This package works on the cells of any mesh, and knows neither pixels nor files.
"""
