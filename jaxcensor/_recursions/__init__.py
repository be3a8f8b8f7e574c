"""The recursions: beliefs, the step, the smoother, adapting. Arrays in, arrays out; nothing here knows of a job."""
