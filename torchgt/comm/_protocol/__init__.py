"""Who is present, agreeing on a layout, and opening and leaving a session."""
