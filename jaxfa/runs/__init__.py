"""The host side of a run: settings, devices, the stages of learning and measuring, and checkpoints."""
