"""From stored maps to answers, without integrating. Nothing here imports the builder."""
