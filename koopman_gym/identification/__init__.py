"""Models from measurements: SINDy, DMD and EDMD, and the files that measurements come in."""
