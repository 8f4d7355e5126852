package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/router"
)

// answerTimeout leaves room for a reload that has to wait for slow drivers.
const answerTimeout = 90 * time.Second

// Client talks to a running gateway through its control socket.
type Client struct {
	path string
	http http.Client
}

// NewClient returns a client for the socket at path. It connects with each call.
func NewClient(path string) *Client {
	return &Client{path: path, http: http.Client{Transport: &http.Transport{
		DialContext:           func(context.Context, string, string) (net.Conn, error) { return dialControl(path) },
		DisableKeepAlives:     true,
		ResponseHeaderTimeout: answerTimeout,
	}}}
}

// open returns the body of a good answer.
func (c *Client) open(ctx context.Context, method, route string, body any) (io.ReadCloser, error) {
	var content []byte
	if body != nil {
		content, _ = json.Marshal(body) // our own types
	}
	request, err := http.NewRequestWithContext(ctx, method, "http://localhost/api/v1/"+route, bytes.NewReader(content))
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no gateway answers on %s: %w", c.path, cause(err))
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	refusal := reply{Error: response.Status}
	_ = json.NewDecoder(response.Body).Decode(&refusal) // else the status line must do
	if len(refusal.Problems) > 0 {
		return nil, refusal.Problems
	}
	return nil, errors.New(refusal.Error)
}

func call[T any](ctx context.Context, c *Client, method, route string, body any) (result T, err error) {
	answer, err := c.open(ctx, method, route, body)
	if err != nil {
		return result, err
	}
	defer answer.Close()
	err = json.NewDecoder(answer).Decode(&result)
	return result, err
}

// Status returns the gateway's report.
func (c *Client) Status(ctx context.Context) (gateway.Status, error) {
	return call[gateway.Status](ctx, c, http.MethodGet, "status", nil)
}

// Table returns the bridges' entries.
func (c *Client) Table(ctx context.Context) ([]router.TableEntry, error) {
	return call[[]router.TableEntry](ctx, c, http.MethodGet, "table", nil)
}

// Reload returns the new config's warnings. If the config is refused, the error is a config.Problems.
func (c *Client) Reload(ctx context.Context) (config.Problems, error) {
	_, warnings, err := c.ReloadChanges(ctx)
	return warnings, err
}

// ReloadChanges is Reload, and also says what that has done.
func (c *Client) ReloadChanges(ctx context.Context) (gateway.Changes, config.Problems, error) {
	answer, err := call[reloadReply](ctx, c, http.MethodPost, "reload", nil)
	return answer.Changes, answer.Problems, err
}

// Send has a frame, in its text form, sent by "port" or "port/peer".
func (c *Client) Send(ctx context.Context, port, frame string) error {
	_, err := call[reply](ctx, c, http.MethodPost, "send", sendRequest{Port: port, Frame: frame})
	return err
}

// Receive has a frame routed as if the port had received it.
func (c *Client) Receive(ctx context.Context, port, frame string) error {
	_, err := call[reply](ctx, c, http.MethodPost, "send", sendRequest{Port: port, Frame: frame, In: true})
	return err
}

// Stream is the frames that pass a gateway.
type Stream struct {
	body    io.ReadCloser
	decoder *json.Decoder
}

// Watch returns all that passes the named ports, or any, from now until ctx ends.
func (c *Client) Watch(ctx context.Context, ports ...string) (*Stream, error) {
	body, err := c.open(ctx, http.MethodGet, "frames?"+url.Values{"port": ports}.Encode(), nil)
	if err != nil {
		return nil, err
	}
	return &Stream{body, json.NewDecoder(body)}, nil
}

// Next waits for an event. It returns io.EOF when the gateway has stopped.
func (s *Stream) Next() (event Event, err error) {
	err = s.decoder.Decode(&event)
	return event, err
}

// Close ends the stream.
func (s *Stream) Close() { _ = s.body.Close() }
