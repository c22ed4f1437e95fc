"""The public Beam transforms. The steps that they add to a pipeline are in graph/."""
