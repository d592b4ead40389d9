package main

import (
	"context"

	rayapi "github.com/ray-project/kuberay/ray-operator/apis/ray/v1"
	"github.com/ray-project/kuberay/ray-operator/controllers/ray/utils"
	"github.com/ray-project/kuberay/ray-operator/controllers/ray/utils/dashboardclient"
	raytypes "github.com/ray-project/kuberay/ray-operator/controllers/ray/utils/types"
	batch "k8s.io/api/batch/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

type dashboardClient = dashboardclient.RayDashboardClientInterface

// dashboards gives the RayJob controller a stand-in for each cluster's dashboard, since no Ray runs.
type dashboards struct{ utils.ClientProvider }

func (dashboards) GetDashboardClient(_ context.Context, m ctrl.Manager) func(*rayapi.RayCluster, string) (dashboardClient, error) {
	return func(cluster *rayapi.RayCluster, _ string) (dashboardClient, error) {
		name := cluster.Labels[utils.RayOriginatedFromCRNameLabelKey]
		return dashboard{reader: m.GetClient(), submitter: client.ObjectKey{Namespace: cluster.Namespace, Name: name}}, nil
	}
}

// dashboard says that a Ray job runs until its submitter Job has succeeded.
type dashboard struct {
	dashboardClient
	reader    client.Reader
	submitter client.ObjectKey
}

func (d dashboard) GetJobInfo(ctx context.Context, _ string) (*raytypes.RayJobInfo, error) {
	var job batch.Job
	if err := d.reader.Get(ctx, d.submitter, &job); client.IgnoreNotFound(err) != nil {
		return nil, err
	}
	if job.Status.Succeeded > 0 {
		return &raytypes.RayJobInfo{JobStatus: rayapi.JobStatusSucceeded}, nil
	}
	return &raytypes.RayJobInfo{JobStatus: rayapi.JobStatusRunning}, nil
}

func (dashboard) StopJob(context.Context, string) error { return nil }
