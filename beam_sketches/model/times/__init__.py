"""Time zones, and the spans of a calendar. Times are microseconds since 1970."""
