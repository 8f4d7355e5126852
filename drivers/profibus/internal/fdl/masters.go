package fdl

// masters is the list of active stations, LAS.
type masters [MaxAddress + 1]bool

// between reports whether the token passes over x on its way. From a station to
// itself, it passes over all others.
func between(from, x, to byte) bool {
	if from < to {
		return from < x && x < to
	}
	return x > from || x < to
}

func (m *masters) add(address byte)    { m[address] = true }
func (m *masters) remove(address byte) { m[address] = false }

// notePass learns from a token, and reports whether that changed the list. The
// receiver is not added: it may be gone, and will show itself if not.
func (m *masters) notePass(from, to byte) bool {
	changed := !m[from]
	m[from] = true
	for a := step(from, 1); a != to; a = step(a, 1) {
		changed, m[a] = changed || m[a], false
	}
	return changed
}

func step(address byte, by int) byte {
	return byte((int(address) + by + len(masters{})) % len(masters{}))
}

func (m *masters) neighbour(address byte, direction int) byte {
	a := step(address, direction)
	for a != address && !m[a] {
		a = step(a, direction)
	}
	return a
}

// after and before return the neighbours in the ring; the address itself if it is alone.
func (m *masters) after(address byte) byte  { return m.neighbour(address, 1) }
func (m *masters) before(address byte) byte { return m.neighbour(address, -1) }

func (m *masters) list() (addresses []byte) {
	for a, present := range m {
		if present {
			addresses = append(addresses, byte(a))
		}
	}
	return addresses
}
