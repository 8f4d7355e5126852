package cannelloni

// InCoreObstacle says why the port needs a process of its own, if it does.
func (*ends) InCoreObstacle() string { return "" }
