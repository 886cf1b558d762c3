// Feed records a user's views in the filter "seen", and screens candidates against it. It needs
// only Go 1.26 or later, and a running server:
//
//	bloomgate create seen --capacity 1M
//	go generate
//	go run . view ann article-1
//	go run . screen ann article-1 article-2
//
// It reads BLOOMGATE_SERVER, BLOOMGATE_TOKEN and, for TLS, BLOOMGATE_CA_CERT. All are optional.
package main

//go:generate go run ./generate

import (
	"context"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"feed/bloomgate"
)

// The first call also has to connect. A feed that keeps its connection can allow far less.
const deadline = 2 * time.Second

// dial makes a connection for the whole process to share.
func dial(server, caCert string) (*grpc.ClientConn, error) {
	transport := insecure.NewCredentials()
	if caCert != "" {
		var err error
		if transport, err = credentials.NewClientTLSFromFile(caCert, ""); err != nil {
			return nil, err
		}
	}
	// After a restart of the server, gRPC would otherwise wait up to two minutes to reconnect.
	reconnect := grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: deadline}
	reconnect.Backoff.MaxDelay = time.Second
	return grpc.NewClient(server, grpc.WithTransportCredentials(transport), grpc.WithConnectParams(reconnect))
}

// view records views, and repeats the call until the server acknowledges it, which is always safe.
// It fails if the server refuses or ctx ends. Keep the views then, and send them again later: a
// view that is lost answers "absent".
func view(ctx context.Context, client bloomgate.FilterServiceClient, user string, articles []string) error {
	request := &bloomgate.InsertRequest{Filter: "seen", Scope: user, Items: articles}
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		attempt, cancel := context.WithTimeout(ctx, deadline)
		_, err := client.Insert(attempt, request)
		cancel()
		switch status.Code(err) {
		case codes.OK, codes.InvalidArgument, codes.NotFound, codes.PermissionDenied, codes.Unauthenticated:
			// A repeat would get the same answer.
			return err
		}
		// Random, so that callers do not all come back at once.
		select {
		case <-time.After(pause + rand.N(pause)):
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return err
		}
	}
}

// screen tells, for each article, whether the user may have seen it. Any error counts as "maybe".
func screen(ctx context.Context, client bloomgate.FilterServiceClient, user string, articles []string) []bool {
	ctx, cancel := context.WithTimeout(ctx, deadline)
	defer cancel()
	reply, err := client.Contains(ctx, &bloomgate.ContainsRequest{Filter: "seen", Scope: user, Items: articles})
	if err != nil {
		log.Printf("not screened: %v", err)
		return slices.Repeat([]bool{true}, len(articles))
	}
	return reply.MaybePresent
}

func main() {
	if len(os.Args) < 3 || (os.Args[1] != "view" && os.Args[1] != "screen") {
		log.Fatal("usage: feed view|screen USER ARTICLE...")
	}
	user, articles := os.Args[2], os.Args[3:]

	server := os.Getenv("BLOOMGATE_SERVER")
	if server == "" {
		server = "127.0.0.1:50051"
	}
	connection, err := dial(server, os.Getenv("BLOOMGATE_CA_CERT"))
	if err != nil {
		log.Fatal(err)
	}
	defer connection.Close()
	client := bloomgate.NewFilterServiceClient(connection)
	ctx := context.Background()
	if token := os.Getenv("BLOOMGATE_TOKEN"); token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
	}

	if os.Args[1] == "view" {
		ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		if err := view(ctx, client, user, articles); err != nil {
			log.Fatalf("not recorded: %v", err)
		}
		return
	}
	for i, maybe := range screen(ctx, client, user, articles) {
		answer := "absent"
		if maybe {
			answer = "maybe"
		}
		fmt.Printf("%s\t%s\n", articles[i], answer)
	}
}
