// Package control is the control half of the driver protocol: unary gRPC calls
// with JSON bodies, over hashicorp/go-plugin. JSON spares a driver in another
// language any generated code.
package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/status"
)

// Version is the version of the driver protocol.
const Version = 1

// PluginName is the name under which go-plugin dispenses a *Client.
const PluginName = "driver"

const service = "fieldgw.v1.Driver"

// The methods of the service.
const (
	Describe = "Describe"
	Check    = "Check"
	Open     = "Open"
	Update   = "Update"
	Status   = "Status"
	Close    = "Close"
	Ask      = "Ask"
)

// Handshake tells a driver that it was started by fieldgw and not by hand.
var Handshake = plugin.HandshakeConfig{MagicCookieKey: "FIELDGW_DRIVER", MagicCookieValue: "fieldgw"}

// window is fixed, because gRPC would measure the line for it with a ping after every call.
const window = 1 << 20

// NewServer is go-plugin's GRPCServer for a driver.
func NewServer(options []grpc.ServerOption) *grpc.Server {
	return grpc.NewServer(append(options, grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(window))...)
}

// Empty is the body of a call that has nothing to say.
type Empty struct{}

// UpdateReply says whether a running port took on a new configuration.
type UpdateReply struct {
	Updated bool `json:"updated"`
}

// Method serves one call; decode fills its argument from the request.
type Method func(decode func(any) error) (reply any, err error)

// Later is a Method's reply that takes time. ctx ends when the caller gives up.
type Later func(ctx context.Context) (reply any)

// ErrUnknownMethod is the answer of a driver that lacks an optional call.
var ErrUnknownMethod = errors.New("the driver does not have this call")

// Plugins returns the plugin sets by protocol version. The host passes no methods.
func Plugins(methods map[string]Method) map[int]plugin.PluginSet {
	return map[int]plugin.PluginSet{Version: {PluginName: &driverPlugin{methods: methods}}}
}

type driverPlugin struct {
	plugin.NetRPCUnsupportedPlugin
	methods map[string]Method
}

func (p *driverPlugin) GRPCServer(_ *plugin.GRPCBroker, server *grpc.Server) error {
	desc := grpc.ServiceDesc{ServiceName: service}
	for name, method := range p.methods {
		desc.Methods = append(desc.Methods, grpc.MethodDesc{
			MethodName: name,
			Handler: func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
				reply, err := method(decode)
				if later, ok := reply.(Later); ok {
					return later(ctx), err
				}
				return reply, err
			},
		})
	}
	server.RegisterService(&desc, nil)
	return nil
}

func (p *driverPlugin) GRPCClient(_ context.Context, _ *plugin.GRPCBroker, conn *grpc.ClientConn) (any, error) {
	return &Client{conn}, nil
}

// Client calls one driver process.
type Client struct{ conn *grpc.ClientConn }

// Call makes one call.
func (c *Client) Call(ctx context.Context, method string, request, reply any) error {
	err := c.conn.Invoke(ctx, "/"+service+"/"+method, request, reply, grpc.CallContentSubtype(codec{}.Name()))
	if status.Code(err) == codes.Unimplemented {
		return fmt.Errorf("%s: %w", method, ErrUnknownMethod)
	} else if err != nil {
		return errors.New(status.Convert(err).Message())
	}
	return nil
}

type codec struct{}

func init() { encoding.RegisterCodec(codec{}) }

func (codec) Name() string                  { return "json" }
func (codec) Marshal(v any) ([]byte, error) { return json.Marshal(v) }

func (codec) Unmarshal(data []byte, v any) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber() // options hold 64-bit integers
	return decoder.Decode(v)
}
