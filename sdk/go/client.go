// Package tallylock takes distributed locks and counts against limits, through the Tallylock
// sidecar.
//
//	err := client.WithLock(ctx, "orders", "order-1042", func(ctx context.Context) error {
//		return charge(ctx) // ctx is cancelled if the lock is lost
//	})
package tallylock

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"tallylock.dev/tallylock/internal/pb"
)

const (
	// Longer than the sidecar keeps trying its store, so that its own error gets through.
	callTimeout = 20 * time.Second

	usualPatience = 15 * time.Second
	// A sidecar that has never answered is more likely absent than restarting.
	firstContactPatience = 1500 * time.Millisecond
	// Kubernetes waits longer and longer before it restarts a container that keeps crashing.
	waiterPatience = time.Minute
)

// Client is one connection to a sidecar, for any number of goroutines. It opens on first use.
type Client struct {
	address  string
	retryFor *time.Duration
	conn     *grpc.ClientConn
	locks    pb.LockServiceClient
	counters pb.CounterServiceClient
	answered atomic.Bool
	closed   atomic.Bool
}

// A ClientOption is a setting of [New].
type ClientOption func(*Client)

// RetryFor sets how long a call keeps trying while the sidecar is unavailable. By default that is
// 15 s, 60 s while it waits for a key, and 1.5 s until the sidecar has answered once.
func RetryFor(patience time.Duration) ClientOption {
	return func(c *Client) { c.retryFor = &patience }
}

// New makes a client of the sidecar at HOST:PORT or unix:PATH. An empty address stands for
// TALLYLOCK_ADDRESS, or else 127.0.0.1:7420.
func New(address string, options ...ClientOption) (*Client, error) {
	c := &Client{address: cmp.Or(address, os.Getenv("TALLYLOCK_ADDRESS"), "127.0.0.1:7420")}
	for _, option := range options {
		option(c)
	}
	target, err := targetOf(c.address)
	if err != nil {
		return nil, err
	}
	pace := backoff.DefaultConfig
	pace.BaseDelay, pace.MaxDelay = 50*time.Millisecond, 500*time.Millisecond
	c.conn, err = grpc.NewClient(target,
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: pace, MinConnectTimeout: callTimeout}),
		// Only we know which calls are safe to repeat.
		grpc.WithDisableRetry(),
		// The app's HTTPS_PROXY is not meant for its own pod.
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(64<<20)),
	)
	if err != nil {
		return nil, err
	}
	c.locks, c.counters = pb.NewLockServiceClient(c.conn), pb.NewCounterServiceClient(c.conn)
	return c, nil
}

// Close ends the connection, and with it this client's waits, watches and holds.
func (c *Client) Close() error {
	if c.closed.Swap(true) {
		return nil
	}
	return c.conn.Close()
}

func targetOf(address string) (string, error) {
	if path, isSocket := strings.CutPrefix(address, "unix:"); isSocket && path != "" {
		return address, nil
	}
	host, digits, _ := net.SplitHostPort(address)
	if port, err := strconv.ParseUint(digits, 10, 16); err != nil || port == 0 || host == "" {
		return "", invalid("the sidecar's address is %q; give HOST:PORT or unix:PATH", address)
	}
	return "passthrough:///" + address, nil
}

type method[Request, Reply any] func(context.Context, Request, ...grpc.CallOption) (Reply, error)

// call makes a call that is safe to repeat. needs is as for require.
func call[Request, Reply any](
	ctx context.Context, c *Client, send method[Request, Reply], request Request, needs string,
) (reply Reply, err error) {
	err = c.retry(ctx, patience{}, func() error {
		if err = c.require(ctx, needs); err == nil {
			reply, err = attempt(ctx, c, send, request, callTimeout)
		}
		return err
	})
	return reply, err
}

// callOnce makes a call that must not be repeated: it waits for the sidecar, and is sent once.
func callOnce[Request, Reply any](
	ctx context.Context, c *Client, send method[Request, Reply], request Request, needs string,
) (reply Reply, err error) {
	if err = c.retry(ctx, patience{}, func() error { return c.connect(ctx, needs) }); err != nil {
		return reply, err
	}
	return attempt(ctx, c, send, request, callTimeout)
}

func attempt[Request, Reply any](
	ctx context.Context, c *Client, send method[Request, Reply], request Request, timeout time.Duration,
) (Reply, error) {
	limited, cancel := context.WithTimeout(outgoing(ctx), timeout)
	defer cancel()
	var trailer metadata.MD
	reply, err := send(limited, request, grpc.Trailer(&trailer))
	return reply, c.explain(ctx, err, trailer)
}

// outgoing replaces the metadata that the app has set for its own services. The sidecar's logs
// carry the trace id.
func outgoing(ctx context.Context) context.Context {
	fields := metadata.MD{}
	if header := traceparent(ctx); header != "" {
		fields.Set("traceparent", header)
	}
	return metadata.NewOutgoingContext(ctx, fields)
}

// connect makes sure of a connection, besides what require does.
func (c *Client) connect(ctx context.Context, needs string) error {
	if needs != "" || c.conn.GetState() == connectivity.Ready {
		return c.require(ctx, needs)
	}
	_, err := c.apiLevel(ctx)
	return err
}

// require refuses an option, by its name, that came after version 0.1.0 of the sidecar.
func (c *Client) require(ctx context.Context, option string) error {
	if option == "" {
		return nil
	}
	level, err := c.apiLevel(ctx)
	if err == nil && level < 2 {
		return &TooOldError{Address: c.address, Option: option}
	}
	return err
}

// apiLevel asks each time, since the next connection may reach another version.
func (c *Client) apiLevel(ctx context.Context) (int32, error) {
	describe := pb.NewSidecarServiceClient(c.conn).Describe
	reply, err := attempt(ctx, c, describe, &pb.DescribeRequest{}, callTimeout)
	if CodeOf(err) == CodeUnimplemented {
		return 1, nil
	}
	return reply.GetApiLevel(), err
}

type patience struct {
	// limit replaces the defaults.
	limit time.Duration
	// waitsUntil is the end of the caller's wait in line. Until then it can meet several outages,
	// and has the same patience for each. Past it, a store that is down is final.
	waitsUntil time.Time
}

// retry repeats an attempt while the sidecar is unavailable.
func (c *Client) retry(ctx context.Context, p patience, try func() error) error {
	var failingSince time.Time
	for pause := 40 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		started := time.Now()
		err := try()
		waits := time.Now().Before(p.waitsUntil)
		if failingSince.IsZero() || waits && time.Since(started) > usualPatience {
			failingSince = time.Now()
		}
		final := !p.waitsUntil.IsZero() && !waits && isStoreDown(err)
		if CodeOf(err) != CodeUnavailable || final || time.Since(failingSince) >= cmp.Or(p.limit, c.patience(waits)) {
			return err
		}
		if err := sleep(ctx, pause/2+rand.N(pause/2)); err != nil {
			return err
		}
	}
}

func (c *Client) patience(waits bool) time.Duration {
	switch {
	case c.retryFor != nil:
		return *c.retryFor
	case !c.answered.Load():
		return firstContactPatience
	case waits:
		return waiterPatience
	}
	return usualPatience
}

// isStoreDown tells that the sidecar itself said so, and has tried for as long as is useful.
func isStoreDown(err error) bool {
	var failure *Error
	return errors.As(err, &failure) && failure.Code == CodeUnavailable &&
		!strings.Contains(failure.Message, "shutting down")
}

// explain turns the outcome of a gRPC call into one of our errors, or that of the caller's context.
func (c *Client) explain(ctx context.Context, err error, trailer metadata.MD) error {
	fromSidecar := err == nil || len(trailer.Get("content-type")) > 0
	if fromSidecar {
		c.answered.Store(true)
	}
	outcome := status.Convert(err)
	deadline, hasDeadline := ctx.Deadline()
	switch code := outcome.Code(); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case c.closed.Load():
		return &Error{CodeCanceled, "the Tallylock client was closed"}
	case code == codes.DeadlineExceeded && hasDeadline && time.Until(deadline) < time.Second:
		// The sidecar can notice the caller's deadline before the caller's own timer does.
		return context.DeadlineExceeded
	case code == codes.DeadlineExceeded:
		return c.timedOut()
	case !fromSidecar && strings.Contains(outcome.Message(), "invalid UTF-8"):
		return invalid("names, keys, ids and values must be valid UTF-8")
	case !fromSidecar && (code == codes.Unavailable || statusCodes[code] == ""):
		return &UnreachableError{Address: c.address, Err: err}
	default:
		return &Error{cmp.Or(statusCodes[code], CodeInternal), outcome.Message()}
	}
}

func (c *Client) timedOut() error {
	return &Error{CodeDeadlineExceeded, "the Tallylock sidecar at " + c.address + " did not answer in time"}
}

func sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(pause):
		return nil
	}
}
