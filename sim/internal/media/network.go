package media

// network carries any number of datagrams at once, in no time but its delay.
type network struct {
	*Medium
	path *pipe
}

// Network makes m a path with no limit on its rate.
func (m *Medium) Network() { m.model = &network{Medium: m, path: newPipe(m.clock, m.arrive)} }

func (*network) attach(*Station)      {}
func (*network) meters() []*Meter     { return nil }
func (n *network) inTransit() int     { return n.path.packets.Len() }
func (n *network) written(s *Station) { n.launch(n.path, s.take(), n.clock.Now()) }
