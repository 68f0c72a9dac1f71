"""The live service: a source, the pipeline and the outputs, tied together."""
