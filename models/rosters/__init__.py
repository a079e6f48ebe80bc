"""Servers by time of day: a `roster`, its `timetable` on a log, and the `demand` in each interval."""
