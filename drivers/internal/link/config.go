package link

import (
	"os"
	"time"

	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// MaxPeers is the most peers of one port.
	MaxPeers = 1024

	defaultHeartbeat = 200 * time.Millisecond
	// missedBeats is the default peer_timeout, in heartbeats.
	missedBeats = 5
)

// Config holds the options that all link drivers have.
type Config struct {
	Gateway string
	// Peers is sorted by name. Peer n of a Link or a frame is Peers[n-1].
	Peers              []PeerConfig
	Insecure           bool
	Repair             bool
	Relay              bool
	Heartbeat, Timeout time.Duration
}

// PeerConfig is one [port.NAME.peer.NAME] table.
type PeerConfig struct {
	Name string
	// Keys are all accepted; the first is used for calling. A clear link has the zero key.
	Keys []keyfile.Key
}

// Options documents the keys that ReadConfig reads.
func Options() []sdk.Option {
	return []sdk.Option{
		{Name: "key_file", Type: "path", Help: "the link's key, made by `fieldgw keygen`; required unless insecure is set or every peer has its own"},
		{Name: "insecure", Type: "boolean", Default: "false", Help: "send in clear text, and believe whoever claims to be a peer"},
		{Name: "repair", Type: "boolean", Default: "true", Help: "send lost frames again while they can still meet their deadline"},
		{Name: "heartbeat", Type: "duration", Default: "200ms", Help: "time between signs of life, and between calls to a peer that is down"},
		{Name: "peer_timeout", Type: "duration", Default: "5 heartbeats", Help: "silence after which a peer is down; at least 2 heartbeats"},
		{Name: "relay", Type: "boolean", Default: "false", Help: "let a bridge forward from one peer of this port to another"},
		{Name: "peer.NAME", Type: "table", Required: true, Help: "one for each gateway on the link, named as that gateway names itself"},
		{Name: "peer.NAME.key_file", Type: "path", Help: "a key for this peer alone, in place of the link's"},
	}
}

// ReadConfig reads the shared options and reports problems on c. It calls eachPeer,
// unless that is nil, with every peer's table in the order of Config.Peers, for the
// driver to read its own keys.
func ReadConfig(c *sdk.Config, eachPeer func(t *sdk.Table)) *Config {
	config := &Config{
		Gateway:   c.Gateway,
		Insecure:  c.Bool("insecure", false),
		Repair:    c.Bool("repair", true),
		Relay:     c.Bool("relay", false),
		Heartbeat: c.Duration("heartbeat", defaultHeartbeat, time.Millisecond, time.Minute),
	}
	config.Timeout = c.Duration("peer_timeout", missedBeats*config.Heartbeat, 2*time.Millisecond, time.Hour)
	if !c.Has("heartbeat") {
		config.Heartbeat = max(min(config.Heartbeat, config.Timeout/missedBeats), time.Millisecond)
	} else if config.Timeout < 2*config.Heartbeat {
		c.Errorf("peer_timeout", "found %v; it must be at least twice the heartbeat of %v", config.Timeout, config.Heartbeat)
	}

	tables := c.Named("peer")
	if len(tables) == 0 {
		c.Errorf("", "a link needs at least one peer; add [port.%s.peer.NAME], named as the other gateway names itself", c.Port)
	} else if len(tables) > MaxPeers {
		c.Errorf("peer", "found %d peers; the limit is %d", len(tables), MaxPeers)
	}
	linkKeys, keyless := config.readKeys(c.Table), len(tables) == 0
	names := map[uint32]string{frame.GatewayID(c.Gateway): c.Gateway}
	for _, t := range tables {
		peer, id := PeerConfig{Name: t.Name(), Keys: linkKeys}, frame.GatewayID(t.Name())
		if other, taken := names[id]; other == peer.Name {
			t.Errorf("", "%q is this gateway's own name; a peer is named as the other gateway names itself", peer.Name)
		} else if taken {
			t.Errorf("", "the names %q and %q give the same gateway number; change one", other, peer.Name)
		}
		names[id] = peer.Name
		if t.Has("key_file") {
			peer.Keys = config.readKeys(t)
		} else {
			keyless = true
		}
		config.Peers = append(config.Peers, peer)
		if eachPeer != nil {
			eachPeer(t)
		}
	}
	if keyless && !config.Insecure && !c.Has("key_file") {
		c.Errorf("", "a link needs key_file (make one with `fieldgw keygen FILE` and copy it to the peer), or insecure = true for clear text")
	}
	return config
}

func (c *Config) readKeys(t *sdk.Table) []keyfile.Key {
	const key = "key_file"
	if c.Insecure {
		if t.Has(key) {
			t.Errorf(key, "a link with insecure = true uses no key; remove one of the two")
		}
		return []keyfile.Key{{}}
	}
	content := t.ReadFile(key, keyfile.MaxSize)
	if content == nil {
		return nil
	}
	path := t.Path(key, "")
	keys, err := keyfile.Parse(content)
	if err != nil {
		t.Errorf(key, "%s: %v; make a key with `fieldgw keygen FILE`", path, err)
	} else if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o066 != 0 {
		t.Warnf(key, "%s can be read or changed by other users (mode %04o); run chmod 600 on it", path, info.Mode().Perm())
	}
	return keys
}

// Overhead returns the bytes that a message needs besides the Cost of its frames.
// Acknowledgements only ride in room that is left over.
func (c *Config) Overhead() int {
	if c.Insecure {
		return atRecords + checksumSize
	}
	return atRecords + tagSize
}

// Info describes a port whose carrier takes messages of up to maxMessage bytes,
// which must be at least MinBudget. Every frame within the payload limit fits one
// message. On a carrier too small to promise that, the limit is 1.
func (c *Config) Info(maxMessage int) sdk.PortInfo {
	info := sdk.PortInfo{Relay: c.Relay, MaxPayload: min(max(maxMessage-c.Overhead()-maxRecordHead, 1), frame.MaxPayload)}
	for _, peer := range c.Peers {
		info.Peers = append(info.Peers, peer.Name)
	}
	return info
}
