// Other operators' real controllers, in one process. Their own programs listen on every address.
package main

import (
	"context"
	"flag"
	"net/http"

	mpioptions "github.com/kubeflow/mpi-operator/cmd/mpi-operator/app/options"
	mpiapi "github.com/kubeflow/mpi-operator/pkg/apis/kubeflow/v2beta1"
	mpiclient "github.com/kubeflow/mpi-operator/pkg/client/clientset/versioned"
	mpiinformers "github.com/kubeflow/mpi-operator/pkg/client/informers/externalversions"
	mpi "github.com/kubeflow/mpi-operator/pkg/controller"
	trainerconfig "github.com/kubeflow/trainer/v2/pkg/apis/config/v1alpha1"
	trainerapi "github.com/kubeflow/trainer/v2/pkg/apis/trainer/v1alpha1"
	trainer "github.com/kubeflow/trainer/v2/pkg/controller"
	trainerruntimes "github.com/kubeflow/trainer/v2/pkg/runtime/core"
	trainerwebhooks "github.com/kubeflow/trainer/v2/pkg/webhooks"
	trainingapi "github.com/kubeflow/training-operator/pkg/apis/kubeflow.org/v1"
	trainingconfig "github.com/kubeflow/training-operator/pkg/config"
	training "github.com/kubeflow/training-operator/pkg/controller.v1"
	"github.com/kubeflow/training-operator/pkg/controller.v1/common"
	trainingwebhooks "github.com/kubeflow/training-operator/pkg/webhooks"
	rayapi "github.com/ray-project/kuberay/ray-operator/apis/ray/v1"
	"github.com/ray-project/kuberay/ray-operator/controllers/ray"
	"k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/client-go/informers"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/kubernetes/scheme"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/log/zap"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"
	"sigs.k8s.io/controller-runtime/pkg/webhook"
	jobsetapi "sigs.k8s.io/jobset/api/jobset/v1alpha2"
	jobset "sigs.k8s.io/jobset/pkg/controllers"
	jobsetwebhooks "sigs.k8s.io/jobset/pkg/webhooks"
	lwsapi "sigs.k8s.io/lws/api/leaderworkerset/v1"
	lws "sigs.k8s.io/lws/pkg/controllers"
	lwswebhooks "sigs.k8s.io/lws/pkg/webhooks"
	coschedulingapi "sigs.k8s.io/scheduler-plugins/apis/scheduling/v1alpha1"
	volcanoapi "volcano.sh/apis/pkg/apis/scheduling/v1beta1"
)

func main() {
	hooks := webhook.Options{Host: "127.0.0.1"}
	flag.IntVar(&hooks.Port, "port", 0, "of the webhooks")
	flag.StringVar(&hooks.CertDir, "certificates", "", "a directory with tls.crt and tls.key")
	flag.Parse()
	ctrl.SetLogger(zap.New())
	runtime.Must(jobsetapi.AddToScheme(scheme.Scheme))
	runtime.Must(trainingapi.AddToScheme(scheme.Scheme))
	runtime.Must(rayapi.AddToScheme(scheme.Scheme))
	runtime.Must(mpiapi.AddToScheme(scheme.Scheme))
	runtime.Must(lwsapi.AddToScheme(scheme.Scheme))
	runtime.Must(trainerapi.AddToScheme(scheme.Scheme))
	runtime.Must(coschedulingapi.AddToScheme(scheme.Scheme)) // Trainer looks for both kinds of PodGroup.
	runtime.Must(volcanoapi.AddToScheme(scheme.Scheme))
	manager, err := ctrl.NewManager(ctrl.GetConfigOrDie(), ctrl.Options{
		Metrics:       metrics.Options{BindAddress: "0"},
		WebhookServer: webhook.NewServer(hooks),
		Controller:    config.Controller{SkipNameValidation: new(true)}, // Two are called "pod".
	})
	runtime.Must(err)
	ctx := ctrl.SetupSignalHandler()
	addJobSet(ctx, under(manager, "/jobset"))
	addLeaderWorkerSet(under(manager, "/lws"))
	addTrainer(ctx, under(manager, "/trainer"))
	addTraining(under(manager, "/training"))
	addRay(ctx, manager)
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

func addLeaderWorkerSet(m ctrl.Manager) {
	runtime.Must(lws.SetupIndexes(m.GetFieldIndexer()))
	events := m.GetEventRecorder("leaderworkerset")
	runtime.Must(lws.NewLeaderWorkerSetReconciler(m.GetClient(), m.GetScheme(), events).SetupWithManager(m))
	runtime.Must(lws.NewPodReconciler(m.GetClient(), m.GetScheme(), events, nil).SetupWithManager(m))
	runtime.Must(lwswebhooks.SetupLeaderWorkerSetWebhook(m))
	runtime.Must(lwswebhooks.NewPodWebhook(nil).Setup(m))
}

func addTrainer(ctx context.Context, m ctrl.Manager) {
	runtimes, err := trainerruntimes.New(ctx, m.GetClient(), m.GetFieldIndexer(), &trainerconfig.Configuration{})
	runtime.Must(err)
	_, err = trainer.SetupControllers(m, runtimes, controller.Options{})
	runtime.Must(err)
	_, err = trainerwebhooks.Setup(m, runtimes)
	runtime.Must(err)
}

func addTraining(m ctrl.Manager) {
	trainingconfig.Config.PyTorchInitContainerImage = "none"
	for kind, add := range training.SupportedSchemeReconciler {
		if kind != trainingapi.MPIJobKind { // The MPI operator's CRD has the same name.
			runtime.Must(add(m, common.GenNonGangSchedulerSetupFunc(), 1))
			runtime.Must(trainingwebhooks.SupportedSchemeWebhook[kind](m))
		}
	}
}

func addRay(ctx context.Context, m ctrl.Manager) {
	runtime.Must(ray.NewReconciler(m, ray.RayClusterReconcilerOptions{}).SetupWithManager(m, 1))
	runtime.Must(ray.NewRayJobReconciler(ctx, m, ray.RayJobReconcilerOptions{}, dashboards{}).SetupWithManager(m, 1))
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

// under serves an operator's webhooks below a path of its own, since two operators want /mutate--v1-pod.
func under(m ctrl.Manager, prefix string) ctrl.Manager {
	return prefixedManager{m, prefixedServer{m.GetWebhookServer(), prefix}}
}

type prefixedManager struct {
	ctrl.Manager
	server webhook.Server
}

func (m prefixedManager) GetWebhookServer() webhook.Server { return m.server }

type prefixedServer struct {
	webhook.Server
	prefix string
}

func (s prefixedServer) Register(path string, hook http.Handler) {
	s.Server.Register(s.prefix+path, hook)
}
