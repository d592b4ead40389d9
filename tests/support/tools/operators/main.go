// Other operators' real controllers, in one process. Their own programs listen on every address.
package main

import (
	"context"
	"flag"

	mpioptions "github.com/kubeflow/mpi-operator/cmd/mpi-operator/app/options"
	mpiapi "github.com/kubeflow/mpi-operator/pkg/apis/kubeflow/v2beta1"
	mpiclient "github.com/kubeflow/mpi-operator/pkg/client/clientset/versioned"
	mpiinformers "github.com/kubeflow/mpi-operator/pkg/client/informers/externalversions"
	mpi "github.com/kubeflow/mpi-operator/pkg/controller"
	trainingapi "github.com/kubeflow/training-operator/pkg/apis/kubeflow.org/v1"
	trainingconfig "github.com/kubeflow/training-operator/pkg/config"
	training "github.com/kubeflow/training-operator/pkg/controller.v1"
	"github.com/kubeflow/training-operator/pkg/controller.v1/common"
	rayapi "github.com/ray-project/kuberay/ray-operator/apis/ray/v1"
	"github.com/ray-project/kuberay/ray-operator/controllers/ray"
	"k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/client-go/informers"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/kubernetes/scheme"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/log/zap"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"
	"sigs.k8s.io/controller-runtime/pkg/webhook"
	jobsetapi "sigs.k8s.io/jobset/api/jobset/v1alpha2"
	jobset "sigs.k8s.io/jobset/pkg/controllers"
	jobsetwebhooks "sigs.k8s.io/jobset/pkg/webhooks"
)

func main() {
	hooks := webhook.Options{Host: "127.0.0.1"}
	flag.IntVar(&hooks.Port, "port", 0, "of JobSet's webhooks")
	flag.StringVar(&hooks.CertDir, "certificates", "", "a directory with tls.crt and tls.key")
	flag.Parse()
	ctrl.SetLogger(zap.New())
	runtime.Must(jobsetapi.AddToScheme(scheme.Scheme))
	runtime.Must(trainingapi.AddToScheme(scheme.Scheme))
	runtime.Must(rayapi.AddToScheme(scheme.Scheme))
	runtime.Must(mpiapi.AddToScheme(scheme.Scheme))
	options := ctrl.Options{Metrics: metrics.Options{BindAddress: "0"}, WebhookServer: webhook.NewServer(hooks)}
	manager, err := ctrl.NewManager(ctrl.GetConfigOrDie(), options)
	runtime.Must(err)
	ctx := ctrl.SetupSignalHandler()
	addJobSet(ctx, manager)
	addTraining(manager)
	runtime.Must(ray.NewReconciler(ctx, manager, ray.RayClusterReconcilerOptions{}).SetupWithManager(manager, 1))
	go runMPI(ctx, manager)
	runtime.Must(manager.Start(ctx))
}

func addJobSet(ctx context.Context, m ctrl.Manager) {
	runtime.Must(jobset.SetupJobSetIndexes(ctx, m.GetFieldIndexer()))
	runtime.Must(jobset.SetupPodIndexes(ctx, m.GetFieldIndexer()))
	events := m.GetEventRecorder("jobset")
	runtime.Must(jobset.NewJobSetReconciler(m.GetClient(), m.GetScheme(), events).SetupWithManager(m))
	runtime.Must(jobset.NewPodReconciler(m.GetClient(), m.GetScheme(), events).SetupWithManager(m))
	runtime.Must(jobsetwebhooks.Setup(m))
}

func addTraining(m ctrl.Manager) {
	trainingconfig.Config.PyTorchInitContainerImage = "none"
	for _, kind := range []string{trainingapi.PyTorchJobKind, trainingapi.TFJobKind} {
		runtime.Must(training.SupportedSchemeReconciler[kind](m, common.GenNonGangSchedulerSetupFunc(), 1))
	}
}

func runMPI(ctx context.Context, m ctrl.Manager) {
	kube, own := kubernetes.NewForConfigOrDie(m.GetConfig()), mpiclient.NewForConfigOrDie(m.GetConfig())
	seen, jobs := informers.NewSharedInformerFactory(kube, 0), mpiinformers.NewSharedInformerFactory(own, 0)
	core := seen.Core().V1()
	controller, err := mpi.NewMPIJobController(
		ctx, kube, own, nil, nil, core.ConfigMaps(), core.Secrets(), core.Services(), seen.Batch().V1().Jobs(),
		core.Pods(), seen.Scheduling().V1().PriorityClasses(), jobs.Kubeflow().V2beta1().MPIJobs(),
		&mpioptions.ServerOption{ControllerRateLimit: 10, ControllerBurst: 100},
	)
	runtime.Must(err)
	seen.Start(ctx.Done())
	jobs.Start(ctx.Done())
	runtime.Must(controller.Run(1, ctx.Done()))
}
