package worldfip

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk/device/stream"
)

var (
	errHungUp  = errors.New("the other side has left")
	busSockets = stream.Config{MaxInput: recordHeader + maxRecord}
)

// channel carries records over a connection.
type channel struct {
	conn *stream.Conn
	out  records
}

// receive passes the records of one read to take.
func (c *channel) receive(take func(kind byte, body []byte) error) error {
	if _, err := c.conn.Receive(); err != nil {
		return errHungUp
	}
	used, err := eachRecord(c.conn.Input(), take)
	c.conn.Consume(used)
	return err
}

// flush writes what the socket has room for. If the other side has left, receive says
// so, after the last records that it sent.
func (c *channel) flush() {
	_ = c.conn.Flush()
	if taken, _ := c.conn.Offer(c.out); taken {
		c.out = c.out[:0]
	}
}

func (c *channel) close() { _ = c.conn.Close() }

func dial(path string, loop Loop) (*channel, error) {
	conn, err := stream.DialUnix(loop, path, busSockets)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ECONNREFUSED) {
		return nil, fmt.Errorf("no arbitrator runs the software bus %s", path)
	} else if err != nil {
		return nil, fmt.Errorf("join the software bus %s: %w", path, err)
	}
	return &channel{conn: conn}, nil
}

func listen(path string, loop Loop) (*stream.Listener, error) {
	listener, err := stream.ListenUnix(loop, path, busSockets)
	if errors.Is(err, stream.ErrInUse) {
		return nil, fmt.Errorf("make the software bus %s: it has an arbitrator already", path)
	} else if err != nil {
		return nil, fmt.Errorf("make the software bus %s: %w", path, err)
	}
	return listener, nil
}
