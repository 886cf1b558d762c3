// Checks go-redis. .ci/python/redis_clients.py says what it expects of the server.
//
// Usage: check URL default|resp2
package main

import (
	"context"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

var ctx = context.Background()

type command[T any] interface {
	Result() (T, error)
}

func reply[T any](cmd command[T]) T {
	got, err := cmd.Result()
	if err != nil {
		panic(err)
	}
	return got
}

func equal[T any](got, wanted T) {
	if !reflect.DeepEqual(got, wanted) {
		panic(fmt.Sprintf("got %#v, not %#v", got, wanted))
	}
}

func expect[T any](cmd command[T], wanted T) {
	equal(reply(cmd), wanted)
}

func expectError(cmd redis.Cmder, text string) {
	if !redis.HasErrorPrefix(cmd.Err(), text) {
		panic(fmt.Sprintf("got %v, not the error %q", cmd, text))
	}
}

func checkFilters(client *redis.Client) {
	expect(client.BFReserve(ctx, "books", 0.001, 1000), "OK")
	expect(client.BFAdd(ctx, "books", "a"), true)
	expect(client.BFAdd(ctx, "books", "a"), false)
	expect(client.BFMAdd(ctx, "books", "a", "b", "c"), []bool{false, true, true})
	existing := &redis.BFInsertOptions{NoCreate: true}
	expect(client.BFInsert(ctx, "books", existing, "c", "d"), []bool{false, true})
	expect(client.BFExists(ctx, "books", "a"), true)
	expect(client.BFExists(ctx, "books", "z"), false)
	expect(client.BFMExists(ctx, "books", "d", "z", "b"), []bool{true, false, true})
	expect(client.BFCard(ctx, "books"), 4)
	size := reply(client.BFInfoSize(ctx, "books")).Size
	equal(size > 0, true)
	info := redis.BFInfo{Capacity: 1000, Size: size, Filters: 1, ItemsInserted: 4, ExpansionRate: 2}
	expect(client.BFInfo(ctx, "books"), info)

	expect(client.BFExists(ctx, "missing", "a"), false)
	expect(client.BFAdd(ctx, "made-by-add", "a"), true)
	sized := &redis.BFInsertOptions{Capacity: 500, Error: 0.001}
	expect(client.BFInsert(ctx, "made-by-insert", sized, "a", "a"), []bool{true, false})
	expect(client.BFInfoCapacity(ctx, "made-by-insert"), redis.BFInfo{Capacity: 500})
}

func checkErrors(client *redis.Client) {
	expectError(client.BFReserve(ctx, "books", 0.001, 1000), "item exists")
	expectError(client.BFInfo(ctx, "missing"), "not found")
	expect(client.BFExists(ctx, "books", "a"), true)
}

func checkDump(client *redis.Client) {
	dump := reply(client.BFScanDump(ctx, "books", 0))
	for dump.Iter != 0 {
		expect(client.BFLoadChunk(ctx, "copy", dump.Iter, dump.Data), "OK")
		dump = reply(client.BFScanDump(ctx, "books", dump.Iter))
	}
	expect(client.BFMExists(ctx, "copy", "a", "d", "z"), []bool{true, true, false})
	expect(client.BFCard(ctx, "copy"), 4)
}

func checkKeys(client *redis.Client) {
	expect(client.TTL(ctx, "copy"), -1)
	expect(client.Expire(ctx, "copy", 1000*time.Second), true)
	expect(client.Rename(ctx, "copy", "moved"), "OK")
	ttl := reply(client.TTL(ctx, "moved")).Seconds()
	equal(ttl > 900 && ttl <= 1000, true)
	expect(client.BFExists(ctx, "moved", "a"), true)
	expect(client.Exists(ctx, "copy"), 0)
	expect(client.Del(ctx, "moved", "missing"), 1)
	expect(client.BFExists(ctx, "moved", "a"), false)
	expect(client.TTL(ctx, "moved"), -2)

	var found []string
	keys := client.Scan(ctx, 0, "made-*", 1).Iterator()
	for keys.Next(ctx) {
		found = append(found, keys.Val())
	}
	equal(keys.Err(), nil)
	slices.Sort(found)
	equal(slices.Compact(found), []string{"made-by-add", "made-by-insert"})
}

func checkBatch(batch redis.Pipeliner, key string) {
	add := batch.BFAdd(ctx, key, "a")
	madd := batch.BFMAdd(ctx, key, "a", "b")
	mexists := batch.BFMExists(ctx, key, "b", "z")
	expire := batch.Expire(ctx, key, 1000*time.Second)
	_, err := batch.Exec(ctx)
	equal(err, nil)
	expect(add, true)
	expect(madd, []bool{false, true})
	expect(mexists, []bool{true, false})
	expect(expire, true)
}

func checkBinary(client *redis.Client) {
	key, item := "bin\x00\xff\r\n key", "\x00\xfe\r\n"
	expect(client.BFAdd(ctx, key, item), true)
	expect(client.BFMExists(ctx, key, item, "\x00\xfd\r\n"), []bool{true, false})
	expect(client.BFExists(ctx, strings.ReplaceAll(key, "\xff", "\xfe"), item), false)
	expect(client.Keys(ctx, "bin*"), []string{key})
}

func checkUsers(client *redis.Client) {
	expect(client.BFReserve(ctx, "seen:ann", 0.01, 1000), "OK")
	expect(client.BFMAdd(ctx, "seen:ann", "a", "b"), []bool{true, true})
	expect(client.BFAdd(ctx, "seen:bob", "b"), true)
	expect(client.Expire(ctx, "seen:bob", time.Hour), true)
	expect(client.BFMExists(ctx, "seen:ann", "a", "b"), []bool{true, true})
	expect(client.Del(ctx, "seen:ann"), 1)
	expect(client.BFMExists(ctx, "seen:ann", "a", "b"), []bool{false, false})
	expect(client.BFMExists(ctx, "seen:bob", "a", "b"), []bool{false, true})
}

func main() {
	options, err := redis.ParseURL(os.Args[1])
	equal(err, nil)
	if os.Args[2] == "resp2" {
		options.Protocol = 2
	}
	client := redis.NewClient(options)
	checkFilters(client)
	checkErrors(client)
	checkDump(client)
	checkKeys(client)
	checkBatch(client.Pipeline(), "piped")
	checkBatch(client.TxPipeline(), "queued")
	checkBinary(client)
	checkUsers(client)
	equal(client.Close(), nil)
}
