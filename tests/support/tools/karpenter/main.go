// Karpenter's real controllers with its kwok provider. Its own program listens on every address.
package main

import (
	"k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/client-go/rest"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	kwok "sigs.k8s.io/karpenter/kwok/cloudprovider"
	"sigs.k8s.io/karpenter/pkg/controllers"
	"sigs.k8s.io/karpenter/pkg/controllers/state"
	"sigs.k8s.io/karpenter/pkg/operator"
)

func main() {
	ctrl.NewManager = withoutServers // Karpenter's flags take only ports
	ctx, op := operator.NewOperator()
	types, err := kwok.ConstructInstanceTypes(ctx)
	runtime.Must(err)
	client := op.GetClient()
	cloud := kwok.NewCloudProvider(ctx, client, types)
	cluster := state.NewCluster(op.Clock, client, cloud)
	all := controllers.NewControllers(
		ctx, op.Manager, op.Clock, client, op.EventRecorder, cloud, cloud, cluster, op.InstanceTypeStore,
	)
	op.WithControllers(ctx, all...).Start(ctx)
}

func withoutServers(config *rest.Config, options manager.Options) (manager.Manager, error) {
	options.Metrics.BindAddress, options.HealthProbeBindAddress = "0", "0"
	return manager.New(config, options)
}
