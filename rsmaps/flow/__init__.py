"""The flow over a span, stored in regularised time, and how to read it at any time."""
