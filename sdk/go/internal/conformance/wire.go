package main

import (
	"context"
	"time"

	"google.golang.org/genproto/googleapis/rpc/code"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"tallylock.dev/tallylock/internal/pb"
)

// acquireOnTheWire makes one Acquire with the gRPC library alone.
func acquireOnTheWire(address string, c command) (fields, error) {
	options := []grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()}
	if c.Gzip {
		options = append(options, grpc.WithDefaultCallOptions(grpc.UseCompressor(gzip.Name)))
	}
	if c.Keepalive {
		options = append(options, grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second}))
	}
	// It stays open, so that it is not its closing that ends the call.
	conn, err := grpc.NewClient("passthrough:///"+address, options...)
	if err != nil {
		return nil, err
	}
	ctx := metadata.NewOutgoingContext(context.Background(), metadata.New(c.Headers))
	ctx, cancel := context.WithTimeout(ctx, ms(c.DeadlineMs))
	defer cancel()
	if c.CancelMs != nil {
		time.AfterFunc(ms(c.CancelMs), cancel)
	}
	request := &pb.AcquireRequest{Lock: "orders", Keys: []string{c.Key}, Wait: durationpb.New(ms(c.WaitMs))}
	reply, err := pb.NewLockServiceClient(conn).Acquire(ctx, request)
	if err != nil {
		return fields{"error": code.Code(status.Code(err)).String()}, nil
	}
	return fields{"owner": reply.Owner}, nil
}
