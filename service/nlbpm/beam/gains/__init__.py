"""Button gains, from the coupling between buttons or from the beam.

`from_beam` is the way in to the latter. The signals of a BPM lie on a `surface`, which the gains and some
`deformations` of the BPM's shape bend; `descent` finds those that bring it nearest to the samples, and `uncertainty`
says how well. `disc` has the theory behind the deformations, and `shape` turns them into what a drawing would say.
"""
