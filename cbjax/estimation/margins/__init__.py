"""The first stage: each risk's frequency and severity, from its own column alone."""
