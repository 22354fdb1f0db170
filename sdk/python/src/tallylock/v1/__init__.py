"""The messages of the protos, which the build generates."""
