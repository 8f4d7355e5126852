package control

import (
	"errors"
	"net"
	"path/filepath"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

func TestADriverThatLacksACallSaysSo(t *testing.T) {
	path, server := filepath.Join(t.TempDir(), "s"), NewServer(nil)
	listener, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	released := &driverPlugin{methods: map[string]Method{Status: func(func(any) error) (any, error) { return nil, errors.New("no port") }}}
	_ = released.GRPCServer(nil, server)
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	conn, err := grpc.NewClient("unix:"+path, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	for method, lacked := range map[string]bool{Ask: true, Status: false} {
		if err := (&Client{conn}).Call(t.Context(), method, Empty{}, &Empty{}); err == nil || errors.Is(err, ErrUnknownMethod) != lacked {
			t.Errorf("%s: %v", method, err)
		}
	}
}
