"""Meeting another object, and avoiding one."""
