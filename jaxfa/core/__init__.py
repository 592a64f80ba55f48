"""The population and its boundary with any dynamics. All of it is pure."""
