package tallylock

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/durationpb"

	"tallylock.dev/tallylock/internal/pb"
)

const (
	// The longest wait that a sidecar takes in one call.
	maxWait = 24 * time.Hour
	// A validity that is shorter than the way from the sidecar makes every grant late.
	maxLateGrants = 3
)

// holdStream is a Hold call whose first message has come.
type holdStream struct {
	grpc.ServerStreamingClient[pb.HoldResponse]
	first  *pb.HoldResponse
	sentAt time.Time
	hangUp context.CancelFunc
}

// acquire asks until there is a hold on which work may start, or a refusal.
func (c *Client) acquire(ctx context.Context, settings lockCall, inside *scope, outer *Hold) (*Hold, error) {
	request := settings.request
	const century = 100 * 365 * 24 * time.Hour // A longer sum would lose the monotonic clock.
	waitsUntil := time.Now().Add(min(settings.wait, century))
	needs := ""
	if request.Reentrant != nil {
		needs = "NotReentrant"
	}

	for lateGrants := 0; ; {
		var stream *holdStream
		sends, lastsToEnd := 0, true
		// A repeated send keeps its id, and so finds a grant whose reply was lost.
		request.RequestId = freshID()
		err := c.retry(ctx, patience{waitsUntil: waitsUntil}, func() (err error) {
			// Validity counts from the send, so the time to connect must not be part of it.
			if err = c.connect(ctx, needs); err != nil {
				return err
			}
			left := max(0, time.Until(waitsUntil)).Round(time.Millisecond)
			request.Wait, lastsToEnd = durationpb.New(min(left, maxWait)), left <= maxWait
			sends++
			stream, err = c.openHold(ctx, request)
			return err
		})
		if err != nil {
			return nil, err
		}

		status := stream.first.Status
		if status == pb.AcquireStatus_ACQUIRE_STATUS_GRANTED {
			hold := newHold(ctx, c, request.Lock, stream, inside)
			loss := hold.Err()
			if loss == nil && ctx.Err() == nil {
				return hold, nil
			}
			hold.abandon()
			if ctx.Err() != nil {
				return nil, ctx.Err()
			}
			if lateGrants++; lateGrants == maxLateGrants {
				return nil, loss
			}
			continue
		}

		stream.hangUp()
		lost := status == pb.AcquireStatus_ACQUIRE_STATUS_LOST
		switch {
		case lost && request.Within != "" && outer.scope.ended.Load() && outer.Err() == nil:
			// The hold around this call did not wait for it, and was simply released.
			request.Enclosing, request.Within = request.Within, ""
		case lost && sends > 1:
			// An earlier send may have made a hold that ended with its call. Nobody has used that one.
		case status == pb.AcquireStatus_ACQUIRE_STATUS_BUSY && !lastsToEnd:
		default:
			return nil, refusal(request, stream.first)
		}
	}
}

// openHold lets ctx end the call only until its first message.
func (c *Client) openHold(ctx context.Context, request *pb.HoldRequest) (*holdStream, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	detached, hangUp := context.WithCancel(outgoing(context.WithoutCancel(ctx)))
	defer context.AfterFunc(ctx, hangUp)()
	timeout := time.AfterFunc(request.Wait.AsDuration()+callTimeout, hangUp)

	opened := &holdStream{hangUp: hangUp, sentAt: time.Now()}
	var trailer metadata.MD
	var err error
	if opened.ServerStreamingClient, err = c.locks.Hold(detached, request); err == nil {
		if opened.first, err = opened.Recv(); err != nil {
			trailer = opened.Trailer()
		}
	}
	if timedOut := !timeout.Stop(); timedOut && err != nil {
		return nil, c.timedOut()
	}
	if err = c.explain(ctx, err, trailer); err != nil {
		hangUp()
		return nil, err
	}
	return opened, nil
}

func refusal(request *pb.HoldRequest, reply *pb.HoldResponse) error {
	switch reply.Status {
	case pb.AcquireStatus_ACQUIRE_STATUS_BUSY:
		return &BusyError{request.Lock, reply.Key, convert(reply.Holders, readHolder)}
	case pb.AcquireStatus_ACQUIRE_STATUS_TOO_SOON:
		return &TooSoonError{request.Lock, reply.Key, reply.RetryAfter.AsDuration()}
	case pb.AcquireStatus_ACQUIRE_STATUS_DEADLOCK:
		return &DeadlockError{request.Lock, reply.Key, convert(reply.Cycle, readStep)}
	case pb.AcquireStatus_ACQUIRE_STATUS_LOST:
		return &LostError{Lock: request.Lock, Keys: request.Keys, Reason: Outer}
	}
	return &Error{CodeInternal, "the sidecar answered with status " + reply.Status.String()}
}
