"""Force models. Each is one function of ordinary arithmetic, which runs on floats, on DA and on a tape."""
