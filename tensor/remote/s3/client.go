package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/ec2rolecreds"
	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/logging"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tensorbop/tensorbop/tensor/remote/internal/ranged"
)

// configured is a client, and what it was made from.
type configured struct {
	client           *awss3.Client
	onlyInstanceRole bool
	environment      []string
	made             time.Time
}

// The files that are opened within clientLife share connections and credentials.
const clientLife = time.Minute

var latest struct {
	sync.Mutex
	configured
}

func defaultClient(ctx context.Context) (configured, error) {
	environment := slices.DeleteFunc(os.Environ(), func(v string) bool { return !strings.HasPrefix(v, "AWS_") })
	latest.Lock()
	defer latest.Unlock()
	if latest.client != nil && time.Since(latest.made) < clientLife && slices.Equal(environment, latest.environment) {
		return latest.configured, nil
	}
	cfg, err := config.LoadDefaultConfig(ctx, config.WithLogger(logging.Nop{}),
		config.WithHTTPClient(awshttp.NewBuildableClient().WithTransportOptions(ranged.Tune)))
	if err != nil {
		return configured{}, err
	}
	cfg.Region = cmp.Or(cfg.Region, "us-east-1") // which names the bucket's own
	client := awss3.NewFromConfig(cfg, func(o *awss3.Options) {
		o.UsePathStyle = o.BaseEndpoint != nil // other stores seldom have a host name for each bucket
	})
	latest.configured = configured{client, aws.IsCredentialsProvider(cfg.Credentials, (*ec2rolecreds.Provider)(nil)), environment, time.Now()}
	return latest.configured, nil
}

// An operation is a call of the client, which must be given the option.
type operation func(ctx context.Context, option func(*awss3.Options)) error

// The seconds that one attempt may take, without a part's bytes and with them.
const shortAttempt, longAttempt = 30, 600

// do runs an operation, and repeats it after a transient failure.
func (b *bucket) do(ctx context.Context, key string, seconds int, op operation) error {
	return ranged.Named(b.Location(key), ranged.Retry(ctx, b.settings, seconds, func(ctx context.Context) error { return b.attempt(ctx, op) }))
}

// attempt runs an operation, and again if the answer shows that it needs the instance's
// role or another region.
func (b *bucket) attempt(ctx context.Context, op operation) error {
	for redirected := false; ; {
		anonymous, region := b.anonymous.Load(), b.region.Load()
		sdkErr := op(ctx, func(o *awss3.Options) {
			o.Retryer = aws.NopRetryer{}
			// Many other stores refuse the SDK's checksums in trailers, and a range has none.
			o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
			o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
			if anonymous {
				o.Credentials = nil
			}
			if region != nil {
				o.Region = *region
			}
		})
		actual, err := describe(sdkErr)
		switch {
		case actual != "" && !redirected:
			redirected = true
			b.region.Store(&actual)
		case anonymous && errors.Is(err, fs.ErrPermission):
			if !b.hasInstanceRole(ctx) {
				return fmt.Errorf("%w; no AWS credentials were found", err)
			}
			b.anonymous.Store(false)
		default:
			return err
		}
	}
}

// roleWait bounds the wait for an instance's metadata service.
const roleWait = 5 * time.Second

// hasInstanceRole asks once for each bucket. The answer must outlast the attempt, whose
// patience may be shorter.
func (b *bucket) hasInstanceRole(ctx context.Context) bool {
	b.roleOnce.Do(func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), roleWait)
		defer cancel()
		_, err := b.client.Options().Credentials.Retrieve(ctx)
		b.hasRole = err == nil
	})
	return b.hasRole
}

// describe turns an error of the SDK into one of ours. If the request went to the wrong
// region, it also returns the right one.
func describe(err error) (region string, _ error) {
	if err == nil {
		return "", nil
	}
	if e, ok := errors.AsType[*smithy.OperationError](err); ok {
		err = e.Err
	}
	if inner, ok := errors.AsType[*smithy.OperationError](err); ok { // of STS, SSO or the metadata service
		return "", fmt.Errorf("getting AWS credentials: %s", ranged.Scrub(inner.Error()))
	}
	if e, ok := errors.AsType[*smithyhttp.RequestSendError](err); ok {
		return "", ranged.SendError(e.Err)
	}
	reply, ok := errors.AsType[*smithyhttp.ResponseError](err)
	if !ok || reply.Response == nil || reply.Response.Response == nil || reply.HTTPStatusCode() == 0 {
		return "", err
	}
	api, ok := errors.AsType[smithy.APIError](err)
	if !ok && reply.HTTPStatusCode()/100 == 2 {
		return "", ranged.Transient(fmt.Errorf("the reply is not one of S3: %s", ranged.Scrub(reply.Err.Error())))
	}
	var code, message string
	if ok {
		code, message = api.ErrorCode(), api.ErrorMessage()
	}
	r := reply.Response.Response
	var secrets []string
	if r.Request != nil {
		_, signature, _ := strings.Cut(r.Request.Header.Get("Authorization"), "Signature=")
		secrets = []string{signature, r.Request.Header.Get("X-Amz-Security-Token")}
	}
	if r.StatusCode/100 == 3 || r.StatusCode == http.StatusBadRequest {
		region = r.Header.Get("X-Amz-Bucket-Region")
	}
	return region, ranged.NewStatusError(r, code, message, secrets...)
}
