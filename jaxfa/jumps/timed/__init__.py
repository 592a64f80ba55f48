"""Jump models in real time: between two given times, or under periodic driving."""
