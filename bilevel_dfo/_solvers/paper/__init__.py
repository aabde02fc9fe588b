"""Conn and Vicente's method."""
