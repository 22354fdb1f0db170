package tallylock

import (
	"context"
	"iter"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"tallylock.dev/tallylock/internal/pb"
)

// Inspect shows one key's holders, waiters and value.
func (c *Client) Inspect(ctx context.Context, lock, key string) (KeyState, error) {
	reply, err := call(ctx, c, c.locks.Inspect, &pb.InspectRequest{Lock: lock, Key: key}, "")
	return readState(reply.GetState()), err
}

// Watch yields the key's state: now, whenever its holders or value change, and again after a
// reconnection. An error, such as that of ctx, is the last that it yields.
func (c *Client) Watch(ctx context.Context, lock, key string) iter.Seq2[KeyState, error] {
	return func(yield func(KeyState, error) bool) {
		watching, stop := context.WithCancel(outgoing(ctx))
		defer stop()
		var stream grpc.ServerStreamingClient[pb.WatchResponse]
		var reply *pb.WatchResponse
		receive := func() (err error) {
			var trailer metadata.MD
			if reply, err = stream.Recv(); err != nil {
				trailer = stream.Trailer()
			}
			return c.explain(ctx, err, trailer)
		}
		subscribe := func() (err error) {
			if stream, err = c.locks.Watch(watching, &pb.WatchRequest{Lock: lock, Key: key}); err != nil {
				return c.explain(ctx, err, nil)
			}
			return receive()
		}

		err := c.retry(ctx, patience{}, subscribe)
		for err == nil {
			if !yield(readState(reply.State), nil) {
				return
			}
			if err = receive(); CodeOf(err) == CodeUnavailable {
				err = c.retry(ctx, patience{}, subscribe)
			}
		}
		yield(KeyState{}, err)
	}
}

// Reopen ends what is left of a key's minInterval or lockDelay. It is false if the key was open.
func (c *Client) Reopen(ctx context.Context, lock, key string) (bool, error) {
	// Sent again, it could reopen the key after a later run has closed it.
	reply, err := callOnce(ctx, c, c.locks.Reopen, &pb.ReopenRequest{Lock: lock, Key: key}, "Reopen")
	return reply.GetReopened(), err
}

// Revoke ends one ownership by force. It is false if that had ended. The reason goes into the log.
func (c *Client) Revoke(ctx context.Context, lock, key string, fencingToken int64, reason string) (bool, error) {
	request := &pb.RevokeRequest{Lock: lock, Key: key, FencingToken: fencingToken, Reason: reason}
	// Sent again, it would report that nothing was there to revoke.
	reply, err := callOnce(ctx, c, c.locks.Revoke, request, "")
	return len(reply.GetRevoked()) > 0, err
}
