// Dapr's own conformance cases for a lock store, against the sidecar's Dapr API.
// test/sdk/dapr.test.ts starts the sidecar, and reports each case.
package dapr

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"testing"

	"github.com/dapr/components-contrib/lock"
	"github.com/dapr/components-contrib/metadata"
	conformance "github.com/dapr/components-contrib/tests/conformance/lock"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const lockName = "orders"

func TestHTTP(t *testing.T) {
	conformance.ConformanceTests(t, nil, overHTTP{url: os.Getenv("DAPR_HTTP_ENDPOINT")}, conformance.TestConfig{})
}

func TestGRPC(t *testing.T) {
	plain := grpc.WithTransportCredentials(insecure.NewCredentials())
	conn, err := grpc.NewClient("passthrough:///"+os.Getenv("DAPR_GRPC_ENDPOINT"), plain, grpc.WithNoProxy())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	conformance.ConformanceTests(t, nil, overGRPC{conn: conn}, conformance.TestConfig{})
}

// component is what a store has besides its two calls.
type component struct{}

func (component) InitLockStore(context.Context, lock.Metadata) error { return nil }
func (component) GetComponentMetadata() metadata.MetadataMap         { return nil }
func (component) Close() error                                       { return nil }

type overHTTP struct {
	component
	url string
}

func (s overHTTP) TryLock(ctx context.Context, request *lock.TryLockRequest) (*lock.TryLockResponse, error) {
	reply := &lock.TryLockResponse{}
	return reply, s.post(ctx, "lock", request, reply)
}

func (s overHTTP) Unlock(ctx context.Context, request *lock.UnlockRequest) (*lock.UnlockResponse, error) {
	reply := &lock.UnlockResponse{}
	return reply, s.post(ctx, "unlock", request, reply)
}

func (s overHTTP) post(ctx context.Context, route string, fields, reply any) error {
	body, err := json.Marshal(fields)
	if err != nil {
		return err
	}
	url := s.url + "/v1.0-alpha1/" + route + "/" + lockName
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %s", url, response.Status)
	}
	return json.NewDecoder(response.Body).Decode(reply)
}

type overGRPC struct {
	component
	conn *grpc.ClientConn
}

func (s overGRPC) TryLock(ctx context.Context, request *lock.TryLockRequest) (*lock.TryLockResponse, error) {
	expiry := protowire.AppendVarint(protowire.AppendTag(nil, 4, protowire.VarintType), uint64(request.ExpiryInSeconds))
	success, err := s.invoke(ctx, "TryLockAlpha1", request.ResourceID, request.LockOwner, expiry)
	return &lock.TryLockResponse{Success: success == 1}, err
}

func (s overGRPC) Unlock(ctx context.Context, request *lock.UnlockRequest) (*lock.UnlockResponse, error) {
	status, err := s.invoke(ctx, "UnlockAlpha1", request.ResourceID, request.LockOwner, nil)
	return &lock.UnlockResponse{Status: lock.Status(status)}, err
}

// invoke needs no generated code: both requests begin with three strings, and both replies are one
// number.
func (s overGRPC) invoke(ctx context.Context, method, resource, owner string, rest []byte) (int32, error) {
	fields := protowire.AppendString(protowire.AppendTag(nil, 2, protowire.BytesType), resource)
	fields = protowire.AppendString(protowire.AppendTag(fields, 3, protowire.BytesType), owner)
	request, reply := wrapperspb.String(lockName), &wrapperspb.Int32Value{}
	request.ProtoReflect().SetUnknown(append(fields, rest...))
	err := s.conn.Invoke(ctx, "/dapr.proto.runtime.v1.Dapr/"+method, request, reply)
	return reply.Value, err
}
