"""Rules that improve a control, for any dynamics. All of them are pure."""
