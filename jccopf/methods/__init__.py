"""Ways to solve a `Program`. Each is a `Method`, and reads nothing but the program.

`Sqp` and `Ccp` find a local optimum with the switches relaxed. `SwitchSearch`, `Restarts`, `Restoration` and
`FromNeighbour` each wrap another method, and are methods themselves.
"""
