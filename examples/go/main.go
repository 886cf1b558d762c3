// Feed records a user's views in the filter "seen", and screens candidates against it. With protoc,
// protoc-gen-go and protoc-gen-go-grpc installed:
//
//	go generate && go mod init feed && go mod tidy
//	go run . view ann article-1
//	go run . screen ann article-1 article-2
//
// It reads BLOOMGATE_SERVER, BLOOMGATE_TOKEN and, for TLS, BLOOMGATE_CA_CERT. All are optional.
package main

//go:generate protoc -I ../../proto --go_out=. --go-grpc_out=. --go_opt=module=feed,Mbloomgate/v1/filter.proto=feed/bloomgate --go-grpc_opt=module=feed,Mbloomgate/v1/filter.proto=feed/bloomgate bloomgate/v1/filter.proto

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"

	"feed/bloomgate"
)

// The first call also has to connect. A feed that keeps its connection can allow far less.
const deadline = 2 * time.Second

// dial makes a connection for the whole process to share. It also builds with grpc-go 1.33, which
// has neither grpc.NewClient nor the package credentials/insecure.
func dial(server, caCert string) (*grpc.ClientConn, error) {
	transport := grpc.WithInsecure()
	if caCert != "" {
		tls, err := credentials.NewClientTLSFromFile(caCert, "")
		if err != nil {
			return nil, err
		}
		transport = grpc.WithTransportCredentials(tls)
	}
	// After a restart of the server, gRPC would otherwise wait up to two minutes to reconnect.
	reconnect := grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: deadline}
	reconnect.Backoff.MaxDelay = time.Second
	return grpc.Dial(server, transport, grpc.WithConnectParams(reconnect))
}

// view must be repeated until it succeeds: a view that is lost answers "absent".
func view(ctx context.Context, client bloomgate.FilterServiceClient, user string, articles []string) error {
	ctx, cancel := context.WithTimeout(ctx, deadline)
	defer cancel()
	_, err := client.Insert(ctx, &bloomgate.InsertRequest{Filter: "seen", Scope: user, Items: articles})
	return err
}

// screen tells, for each article, whether the user may have seen it. Any error counts as "maybe".
func screen(ctx context.Context, client bloomgate.FilterServiceClient, user string, articles []string) []bool {
	ctx, cancel := context.WithTimeout(ctx, deadline)
	defer cancel()
	reply, err := client.Contains(ctx, &bloomgate.ContainsRequest{Filter: "seen", Scope: user, Items: articles})
	if err == nil {
		return reply.MaybePresent
	}
	log.Printf("not screened: %v", err)
	maybes := make([]bool, len(articles))
	for i := range maybes {
		maybes[i] = true
	}
	return maybes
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
