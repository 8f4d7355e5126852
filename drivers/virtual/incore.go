package virtual

// InCoreObstacle says why the port needs a process of its own, if it does.
func (*plan) InCoreObstacle() string { return "" }
