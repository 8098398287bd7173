package client

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// finalError ends a call to callBlobs without blaming the node or trying another.
type finalError struct{ error }

// callBlobs runs f on a node, and again on another if that one fails.
func (c *Client) callBlobs(ctx context.Context, f func(context.Context, tarnpb.BlobsClient) error) error {
	var final finalError
	err := c.pool.Call(ctx, func(n *rpc.Node) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		if err := f(ctx, tarnpb.NewBlobsClient(n.Conn)); !errors.As(err, &final) {
			return err
		}
		return nil
	})
	if final.error != nil {
		return final.error
	}
	return err
}

// unaryBlobCall is a method of tarnpb.BlobsClient.
type unaryBlobCall[Request, Response any] func(tarnpb.BlobsClient, context.Context, Request, ...grpc.CallOption) (Response, error)

// askBlobs makes a call that is safe to repeat.
func askBlobs[Request, Response any](ctx context.Context, c *Client, call unaryBlobCall[Request, Response], request Request) (response Response, err error) {
	err = c.callBlobs(ctx, func(ctx context.Context, blobs tarnpb.BlobsClient) error {
		response, err = call(blobs, ctx, request)
		return err
	})
	return response, err
}

// changeBlobs is askBlobs for a call that must not run twice.
func changeBlobs[Request, Response any](ctx context.Context, c *Client, call unaryBlobCall[Request, Response], request Request) (response Response, err error) {
	err = c.callBlobs(ctx, func(ctx context.Context, blobs tarnpb.BlobsClient) error {
		var reached peer.Peer
		response, err = call(blobs, ctx, request, grpc.Peer(&reached))
		if reached.Addr == nil { // it was never sent
			return err
		}
		return unknownIfUnanswered(err)
	})
	return response, err
}

// unknownIfUnanswered turns the error of a change that was sent into
// ErrOutcomeUnknown, unless it is the node's answer.
func unknownIfUnanswered(err error) error {
	s := status.Convert(err)
	connectionBroke := s.Code() == codes.Unavailable && len(s.Details()) == 0
	if connectionBroke || s.Code() == codes.Canceled || s.Code() == codes.DeadlineExceeded {
		return finalError{fmt.Errorf("%w: %w", errs.ErrOutcomeUnknown, rpc.FromStatus(err))}
	}
	return err
}
