"""The step driver, the methods, trajectories, derivatives and batching. Import them from `jaxfg`."""
