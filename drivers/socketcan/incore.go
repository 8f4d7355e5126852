package socketcan

// InCoreObstacle says why the port needs a process of its own, if it does.
func (p *plan) InCoreObstacle() string {
	if p.abortStale {
		return "abort_stale restarts the interface, and all ports would wait for that"
	}
	return ""
}
